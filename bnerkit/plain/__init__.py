"""The plain twins: the method in the paper's notation, slow and short. Start reading here.

They import nothing else of bnerkit. `validate` and the tests hold the fast code to them.
"""
