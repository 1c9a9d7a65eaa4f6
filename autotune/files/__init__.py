"""Reading and writing what people touch."""
