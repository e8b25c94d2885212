"""Small public tables. Each keeps the terms of its source, not this package's licence."""

from importlib.resources import files

import pandas as pd

__all__ = ["bike_rentals", "data_breaches", "doctor_visits", "food_expenditure"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file)


def doctor_visits() -> pd.DataFrame:
    """Load doctor visits in two weeks, from the Australian Health Survey of 1977-78.

    Source: Cameron and Trivedi (1986), as ``DoctorVisits`` in the R package AER by Kleiber and
    Zeileis (GPL-2 or GPL-3).

    Returns
    -------
    pandas.DataFrame
        5,190 people: ``visits``, ``gender``, ``age`` (years / 100), ``income`` (in 10,000
        dollars), ``illness`` (number in the two weeks), ``reduced`` (days of reduced activity),
        ``health`` (questionnaire score; high is bad), and yes or no for ``private``,
        ``freepoor``, ``freerepat``, ``nchronic`` and ``lchronic``.
    """
    return _read("doctor_visits")


def data_breaches() -> pd.DataFrame:
    """Load breaches of health data that affected at least 500 people in the United States.

    Source: US Department of Health and Human Services, as ``HHSCyberSecurityBreaches`` in the R
    package Ecdat by Croissant and Graves (GPL-2 or later).

    Returns
    -------
    pandas.DataFrame
        1,151 breaches: people ``affected``, ``year`` of submission, and 0 or 1 for a business
        ``associate`` being present and for the type of breach mentioning ``hacking``.
    """
    return _read("data_breaches")


def bike_rentals() -> pd.DataFrame:
    """Load hourly rentals of Capital Bikeshare, Washington, in 2011.

    Source: Fanaee-T and Gama (2013), UCI Machine Learning Repository (CC BY 4.0), as
    ``Bikeshare`` in the Python package ISLP (BSD).

    Returns
    -------
    pandas.DataFrame
        8,645 hours: ``bikers``, ``day`` of the year, ``hour``, and 0 or 1 for ``weekend``.
    """
    return _read("bike_rentals")


def food_expenditure() -> pd.DataFrame:
    """Load the food expenditure of Belgian working-class households.

    Source: Engel (1857) through Koenker and Bassett (1982), as ``engel`` in statsmodels (public
    domain).

    Returns
    -------
    pandas.DataFrame
        235 households: annual ``foodexp`` and ``income``, in Belgian francs.
    """
    return _read("food_expenditure")
