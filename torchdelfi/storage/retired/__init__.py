"""Code that only files of earlier formats need. It applies what they hold, and fits nothing, so it never changes.

`classes` registers the retired stages and densities for loading. Unlike the rest of `storage`, these modules build on
the method's own classes.
"""
