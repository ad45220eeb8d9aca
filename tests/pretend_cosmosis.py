"""What a CosmoSIS module needs of CosmoSIS."""

from torchdelfi import cosmosis


class Block(dict):
    """As much of CosmoSIS's DataBlock as a module uses."""

    def has_value(self, *key):
        return key in self

    def keys(self, section):
        return [key for key in self if key[0] == section]


def module(files, name, **options):
    return cosmosis.setup(
        Block({("module_options", key): value for key, value in (options | {"checkpoint": files / name}).items()})
    )
