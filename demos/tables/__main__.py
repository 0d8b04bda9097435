"""`make paper`"""

from demos.tables.paper import report

report()
