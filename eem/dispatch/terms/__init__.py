"""The concerns of the dispatch. Each is a ``Term``, and ``eem.dispatch.assembly`` says which a run has."""
