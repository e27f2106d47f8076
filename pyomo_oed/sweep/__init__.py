"""The table of every candidate's sensitivities: computed in chunks, shared among workers, cached and audited."""
