"""The tests. Folders and files are named for the parts of femflow that they test.

Beside those, `cases/` has whole published problems, `project/` has the layout, manual, install and
demos, `soak/` has seeded random problems, and `reference/` has the answers that tests compare with.
"""
