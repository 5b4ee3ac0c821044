# POSTGRES_PASSWORD=… TRIAL_FOLDER=/path/to/trial docker compose -f infra/compose.yaml up --build
# Services reach each other on the project's own network. Ports are published on loopback only.
name: doaflow

x-doaflow: &doaflow
  build:
    context: ..
    dockerfile: infra/Dockerfile
  init: true
  restart: unless-stopped
  volumes:
    - ${TRIAL_FOLDER:?name the folder that holds trial.toml}:/data/trial:ro
    - archive:/data/archive
    - cache:/home/doaflow/.cache
  environment:
    PREFECT_API_URL: http://prefect-server:4200/api
    DOAFLOW_TRIAL: /data/trial/trial.toml
    DOAFLOW_ARCHIVE: ${DOAFLOW_ARCHIVE:-/data/archive}
    DOAFLOW_SCHEDULER: tcp://dask-scheduler:8786
    DOAFLOW_CRON: ${DOAFLOW_CRON:-*/10 * * * *}
    # Passed on only if they are set where compose is run.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_REGION:
    AWS_ENDPOINT_URL:

services:
  database:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 24

  prefect-server:
    <<: *doaflow
    command: [prefect, server, start, --host, 0.0.0.0, --port, "4200"]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect@database/prefect
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS: http://127.0.0.1:4200
      # Leases kept in memory are lost in a restart, and a killed run would keep its slot.
      PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE: prefect.server.concurrency.lease_storage.filesystem
      # A schedule would otherwise fill the database with the history of its runs.
      PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED: events,flow_runs
      PREFECT_HOME: /home/doaflow/.cache/prefect
    volumes:
      - cache:/home/doaflow/.cache
    ports:
      - 127.0.0.1:4200:4200
    depends_on:
      database: { condition: service_healthy }
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:4200/api/health').raise_for_status()"]
      interval: 5s
      retries: 60

  prefect-worker:
    <<: *doaflow
    command:
      - sh
      - -c
      - >-
        prefect work-pool create doaflow --type process --overwrite &&
        prefect --no-prompt deploy --all --prefect-file /opt/doaflow/infra/prefect.yaml &&
        exec prefect worker start --pool doaflow
    depends_on:
      prefect-server: { condition: service_healthy }
      dask-scheduler: { condition: service_started }

  dask-scheduler:
    <<: *doaflow
    command: [dask, scheduler, --host, dask-scheduler, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports:
      - 127.0.0.1:8787:8787

  dask-worker:
    <<: *doaflow
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --no-dashboard]
    deploy:
      replicas: ${DASK_WORKERS:-2}
    depends_on:
      - dask-scheduler

  # It restarts until the first run has created the archive.
  dashboard:
    <<: *doaflow
    command: [doaflow, dashboard, "${DOAFLOW_ARCHIVE:-/data/archive}", --host, 0.0.0.0, --port, "5006", --allow-host, localhost]
    ports:
      - 127.0.0.1:5006:5006

volumes:
  archive:
  cache:
  database:
