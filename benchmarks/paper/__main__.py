"""`make paper`"""

from benchmarks.paper.tables import main

main()
