"""Runs one deck many times: for each point of a grid, and from many starts.

`runner` hands the *tasks*, one for each start of each point, to an executor, and saves each
`Outcome` in the `journal`. A task runs in `worker`, with a new interpreter and a folder of its own,
so its outcome depends on neither the process that ran it nor on what that ran before.
"""
