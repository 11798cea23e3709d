"""The analysis of Bolognani and Zampieri's paper, and what it predicts for a study.

`docs/analysis.md` lists the public names.
"""
