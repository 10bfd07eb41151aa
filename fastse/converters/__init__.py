"""Networks and measurements from other tools, and results back in their terms."""

from fastse.converters.pandapower.convert import from_pandapower
from fastse.converters.pandapower.results import pandapower_results
from fastse.converters.pgm.convert import from_power_grid_model
from fastse.converters.pgm.results import power_grid_model_results
from fastse.converters.powsybl.convert import from_pypowsybl
from fastse.converters.records import ConversionWarning

__all__ = [
    "ConversionWarning",
    "from_pandapower",
    "from_power_grid_model",
    "from_pypowsybl",
    "pandapower_results",
    "power_grid_model_results",
]
