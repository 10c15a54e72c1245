"""Design and study files as frozen pydantic models.

`document.py` reads the YAML, and `fields.validate` turns it into a `Design` or a `Study`. Nothing
here sees the data. The pages in docs/reference/ say what each key means.

A model's name and docstring appear in the JSON Schema that `survboot schema` writes. So notes for
readers of the code stand in comments.

A model's validators run in the order in which they are written, and the first fault stops them.
"""
