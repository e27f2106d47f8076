"""The loop of planning, running and fitting. Start at `campaign`, whose decisions are all in `policy`."""
