"""Many runs of one scenario: ``compare`` and ``sweep``, here or on a cluster."""
