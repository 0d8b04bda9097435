"""The Sphinx extensions that make a site of the Markdown pages, the docstrings and the demos."""
