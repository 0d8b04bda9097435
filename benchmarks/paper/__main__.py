"""`make paper`"""

from demos.tables.paper import main

main()
