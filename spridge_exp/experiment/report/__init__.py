"""The figures and the one-page report of a run or a sweep."""
