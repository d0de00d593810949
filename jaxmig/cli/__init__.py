"""The `jaxmig` command. Commands import the library when they run, so that --help is quick."""

from ._app import app as app
from ._app import main as main
