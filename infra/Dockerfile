# One image for every service but the database. Build it from the repository's root.
FROM python:3.12-slim

COPY . /opt/doaflow
# Compiled after installing, because pip's build does not heed the pinned version of Numba.
RUN pip install --no-cache-dir --constraint /opt/doaflow/constraints.txt \
        --config-settings compile=no "/opt/doaflow[seismic]" \
    && doaflow compile --portable \
    && useradd --create-home --uid 1000 doaflow \
    && install -d -o doaflow /data/archive /home/doaflow/.cache

ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/tmp/prefect-pages \
    OPENBLAS_NUM_THREADS=1

USER doaflow
WORKDIR /home/doaflow
CMD ["doaflow", "--help"]
