# A deployment for a Prefect work pool whose workers have doaflow installed:
#     prefect deploy --all --prefect-file infra/prefect.yaml
# The DOAFLOW_* variables are read when it is deployed.
name: doaflow
pull: []

deployments:
  - name: trial
    entrypoint: doaflow.flows.pipeline:run
    parameters:
      request:
        trial: "{{ $DOAFLOW_TRIAL }}"
        archive: "{{ $DOAFLOW_ARCHIVE }}"
        settle_seconds: 10
        may_be_empty: true
        hang_seconds: 3600
      cluster:
        scheduler: "{{ $DOAFLOW_SCHEDULER }}"
    schedules:
      - cron: "{{ $DOAFLOW_CRON }}"
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: doaflow
