"""The paper's tables (`make paper`), and the figures that study its own schemes.

Run a figure from the top folder, as `python -m benchmarks.paper.waiting_time`.
"""
