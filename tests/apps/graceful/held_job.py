"""A Celery app whose broker is the folder `queue`. Its job ends once the file `release` exists."""

from pathlib import Path

import held
from celery import Celery

app = Celery("held_job", broker="filesystem://")
app.conf.broker_transport_options = {"data_folder_in": "queue", "data_folder_out": "queue"}


@app.task
def hold():
    held.wait_for_release()
    Path("finished").touch()
