"""A GPU for a machine that has none, so that code which CUDA would refuse fails here too.

The numbers never leave the CPU. A set holds the storages that count as being on the GPU, and a torch function mode
keeps it up to date, answers `.device` from it, and raises where CUDA does. Unlike on the `meta` device, tensors have
values, so whole runs are possible. Rounding, memory, speed and the backward pass are those of the CPU.
"""

import inspect
import weakref
from contextlib import contextmanager
from unittest import mock

import torch
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda:0")
# Calls that read a shape or cross devices by design.
CROSSING = {"copy_", "expand_as", "view_as", "reshape_as", "broadcast_tensors", "tensor_split", "backward", "__set__"}
CROSSING |= {"atleast_1d", "atleast_2d", "result_type", "__deepcopy__", "_has_compatible_shallow_copy_type"}
# A CPU tensor of no axes may stand for a number, but not for an operand of these.
NO_SCALARS = {"stack", "cat", "hstack", "vstack", "einsum", "searchsorted", "bucketize", "clamp", "clip", "isin"}
PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "dot", "einsum", "tensordot", "linear"}

_resident = weakref.WeakValueDictionary()


def memory(tensor):
    if _functorch.is_functorch_wrapped_tensor(tensor):
        return memory(_functorch.get_unwrapped(tensor))
    return memory(tensor._values()) if tensor.is_sparse else tensor.untyped_storage()


def is_resident(tensor):
    return id(memory(tensor)) in _resident


def tensors_in(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]


def admit(value, but=()):
    """Counts the tensors in `value` as on the GPU, but for views of those in `but`."""
    staying = {id(memory(tensor)) for tensor in but}
    _resident.update({id(each): each for each in map(memory, tensors_in(value)) if id(each) not in staying})
    return value


def sent(tensor, to_gpu):
    if is_resident(tensor) == to_gpu:
        return tensor
    return admit(tensor.clone()) if to_gpu else tensor.clone()


def means_gpu(place):
    return is_resident(place) if isinstance(place, torch.Tensor) else "cuda" in str(place)


def objection(name, args, kwargs):
    """The error that CUDA has for a call with a GPU tensor in it, if any."""
    tensors = tensors_in((args, kwargs))
    strangers = [tensor for tensor in tensors if not is_resident(tensor)]
    mixed = RuntimeError(f"Expected all tensors to be on the same device, but {name} has cuda:0 and cpu")
    if name in ("numpy", "__array__"):
        return None if kwargs.get("force") else TypeError("can't convert cuda:0 device type tensor to numpy")
    if name in ("__getitem__", "__setitem__"):
        # Indices may come from the CPU, and a slice may be filled from anywhere.
        picked = [index for index in tensors_in(args[1]) if index.ndim]
        others = (tensors_in(args[2:]) if picked else []) + ([] if is_resident(args[0]) else picked)
        return mixed if any(each.ndim and is_resident(each) != is_resident(args[0]) for each in others) else None
    if name in PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        return RuntimeError(f"{name} is not implemented for {tensors[0].dtype} on cuda")
    if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        return RuntimeError("lstsq has no driver but gels on cuda")
    if not strangers or name in CROSSING:
        return None
    is_overwritten = strangers[0] is tensors[0] and (name.startswith("__i") or name[-1] == "_" != name[0])
    return mixed if is_overwritten or name in NO_SCALARS or any(tensor.ndim for tensor in strangers) else None


def cholesky_of_nan(name, matrix):
    """CUDA reports no failure for a matrix with NaN, and lets it spread through the factor."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    has_nan = matrix.isnan().any(-1).any(-1)
    factor = factor.masked_fill(has_nan[..., None, None], torch.nan).tril()
    both = torch.return_types.linalg_cholesky_ex((factor, info.masked_fill(has_nan, 0)))
    return factor if name == "linalg_cholesky" else both


class CudaRules(TorchFunctionMode):
    def __init__(self, source):
        super().__init__()
        self.source, self.is_used = str(source), False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        if name == "__get__":
            return self.attribute(function, *args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.transfer(name, args[0], [*args[1:], kwargs.get("device"), kwargs.get("dtype")], kwargs)
        if name == "grad":
            pairs = zip(function(*args, **kwargs), tensors_in(args[1]), strict=True)
            return tuple(None if slope is None else sent(slope, is_resident(at)) for slope, at in pairs)

        tensors = tensors_in((args, kwargs))
        strangers = [tensor for tensor in tensors if not is_resident(tensor)]
        is_conversion = name in ("tensor", "as_tensor", "asarray", "new_tensor")
        on_gpu = isinstance(args[0], torch.Tensor) and is_resident(args[0]) if is_conversion else False
        if len(strangers) < len(tensors) and not is_conversion:
            on_gpu = True
            self.refuse(objection(name, args, kwargs))
        if kwargs.get("device") is not None:
            on_gpu = means_gpu(kwargs["device"])
            kwargs |= {"device": "cpu"} if on_gpu else {}
        if kwargs.get("generator") is not None and means_gpu(kwargs["generator"].device) != on_gpu:
            self.refuse(RuntimeError(f"{name} expected a generator of the device of its result"))
        self.is_used |= on_gpu
        is_blind_to_nan = on_gpu and name in ("linalg_cholesky", "linalg_cholesky_ex") and args[0].isnan().any()
        result = cholesky_of_nan(name, args[0]) if is_blind_to_nan else function(*args, **kwargs)
        if is_conversion:
            return sent(result, on_gpu)
        return admit(result, but=strangers) if on_gpu else result

    def attribute(self, getter, tensor):
        if not is_resident(tensor):
            return getter(tensor)
        answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        name = getattr(getter.__self__, "__name__", None)
        return answers[name] if name in answers else admit(getter(tensor))

    def transfer(self, name, tensor, targets, kwargs):
        places = [each for each in targets if isinstance(each, str | torch.device | torch.Tensor)]
        dtypes = [getattr(each, "dtype", each) for each in targets if isinstance(each, torch.dtype | torch.Tensor)]
        to_gpu = means_gpu(name if name in ("cpu", "cuda") else (*places, tensor)[0])
        self.is_used |= to_gpu
        is_copy = kwargs.get("copy", False) or to_gpu != is_resident(tensor)
        result = tensor.to((*dtypes, tensor.dtype)[0], copy=is_copy)
        return admit(result) if to_gpu else result

    def refuse(self, error):
        """Only for calls that come from the package: a test may look at a GPU's numbers as it likes."""
        frame = inspect.currentframe() if error else None
        while frame is not None:
            if frame.f_code.co_filename.startswith(self.source):
                raise error
            frame = frame.f_back


class Generator(torch.Generator):
    """One that can be asked for on the GPU, where its stream is not the CPU's."""

    device = None

    def __new__(cls, device="cpu"):
        self = super().__new__(cls)
        self.device = CUDA if means_gpu(device) else torch.device("cpu")
        return self

    def manual_seed(self, seed):
        return super().manual_seed(seed ^ 1 << 20 if self.device == CUDA else seed)


@contextmanager
def pretend_gpu(source):
    """Within it, this thread has a GPU, and the code under the path `source` must keep to its rules."""
    rules = CudaRules(source)
    cuda = mock.patch.multiple(
        torch.cuda, is_available=lambda: True, device_count=lambda: 1, is_initialized=lambda: rules.is_used
    )
    with cuda, mock.patch("torch.Generator", Generator), rules:
        yield
