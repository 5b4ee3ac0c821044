# One image for every service but the database. Build it from the repository's root.
FROM python:3.12-slim

COPY . /opt/doaflow
RUN pip install --no-cache-dir --constraint /opt/doaflow/constraints.txt "/opt/doaflow[seismic]" \
    && useradd --create-home --uid 1000 doaflow \
    && install -d -o doaflow /data/archive /home/doaflow/.cache

ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/tmp/prefect-pages \
    NUMBA_CACHE_DIR=/home/doaflow/.cache/numba \
    OPENBLAS_NUM_THREADS=1

USER doaflow
WORKDIR /home/doaflow
CMD ["doaflow", "--help"]
