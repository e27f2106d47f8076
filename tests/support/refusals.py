"""Reading the message of a refusal."""

import pytest

import pyomo_oed as oed


def refusal(function, *arguments, **options):
    """Return the message of the ModelError that the call raises."""
    with pytest.raises(oed.ModelError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def first_sentence(message):
    return message.partition(". ")[0]
