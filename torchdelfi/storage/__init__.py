"""The files that torchdelfi writes for itself, and everything that is known of their earlier formats.

`checkpoint` reads and writes one object. It passes a file of an earlier format through `migrations` before decoding it,
so that the rest of the package meets only today's classes. `retired` has the code that only such files need.
"""
