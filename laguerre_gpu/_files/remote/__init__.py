"""What is not on a disk of this machine: URLs, open files and bytes.

`ranges.py` reads any of them as a file. A URL is a `Remote` of `objects.py`, whose text `url.py`
parses. Each of its requests takes a connection from `systems.py`, which `s3.py` and `web.py` tune,
and `requests.py` tries it again or names its fault. `parts.py` writes a file in a bucket.
"""
