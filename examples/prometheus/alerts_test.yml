# Run these with: promtool test rules alerts_test.yml
# Each value is one minute, and _ is a minute without the series.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: one burst in a new series
    interval: 1m
    input_series:
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m"}'
        values: 0+100x30
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m",error_type="queue_full"}'
        values: _x10 5000x20
    alert_rule_test:
      - {eval_time: 9m, alertname: MistralCallsLost, exp_alerts: []}
      - eval_time: 12m
        alertname: MistralCallsLost
        exp_alerts: &MistralCallsLost
          - exp_annotations: {summary: Calls to m are failing or being refused.}
            exp_labels: {gen_ai_request_model: m}
      - {eval_time: 20m, alertname: MistralCallsLost, exp_alerts: []}

  - name: one burst in an old series
    interval: 1m
    input_series:
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m"}'
        values: 0+100x30
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m",error_type="queue_full"}'
        values: 1x9 5001x20
    alert_rule_test:
      - {eval_time: 9m, alertname: MistralCallsLost, exp_alerts: []}
      - {eval_time: 12m, alertname: MistralCallsLost, exp_alerts: *MistralCallsLost}
      - {eval_time: 20m, alertname: MistralCallsLost, exp_alerts: []}

  - name: one burst before any call was served
    interval: 1m
    input_series:
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m",error_type="queue_full"}'
        values: _x10 5000x20
    alert_rule_test:
      - {eval_time: 12m, alertname: MistralCallsLost, exp_alerts: *MistralCallsLost}
      - {eval_time: 20m, alertname: MistralCallsLost, exp_alerts: []}

  - name: one burst after a restart
    interval: 1m
    input_series:
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m"}'
        values: 0+100x7 stale _x1 0+100x20
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m",error_type="queue_full"}'
        values: 1x7 stale _x9 5000x12
    alert_rule_test:
      - {eval_time: 15m, alertname: MistralCallsLost, exp_alerts: []}
      - {eval_time: 20m, alertname: MistralCallsLost, exp_alerts: *MistralCallsLost}
      - {eval_time: 28m, alertname: MistralCallsLost, exp_alerts: []}

  - name: one lost call in a quiet service
    interval: 1m
    input_series:
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m"}'
        values: 0+2x30
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m",error_type="queue_full"}'
        values: _x10 1x20
    alert_rule_test:
      - {eval_time: 12m, alertname: MistralCallsLost, exp_alerts: []}
      - {eval_time: 15m, alertname: MistralCallsLost, exp_alerts: []}
      - {eval_time: 16m, alertname: MistralCallsLost, exp_alerts: []}
      - {eval_time: 17m, alertname: MistralCallsLost, exp_alerts: []}

  - name: a quiet service that loses every call
    interval: 1m
    input_series:
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m",error_type="queue_full"}'
        values: _x10 1+1x20
    alert_rule_test:
      - {eval_time: 18m, alertname: MistralCallsLost, exp_alerts: *MistralCallsLost}

  - name: a few losses among many calls
    interval: 1m
    input_series:
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m"}'
        values: 0+10000x30
      - series: 'gen_ai_client_operation_duration_seconds_count{gen_ai_request_model="m",error_type="queue_full"}'
        values: 0+20x30
    alert_rule_test:
      - {eval_time: 20m, alertname: MistralCallsLost, exp_alerts: []}

  - name: one burst that fills the memory
    interval: 1m
    input_series:
      - series: 'mistralrate_proxy_errors_total{error_type="memory_full"}'
        values: _x10 5000x20
      - series: 'mistralrate_proxy_errors_total{error_type="bad_priority"}'
        values: 0+1x30
    alert_rule_test:
      - {eval_time: 9m, alertname: MistralProxyFull, exp_alerts: []}
      - eval_time: 12m
        alertname: MistralProxyFull
        exp_alerts: &MistralProxyFull
          - exp_annotations: {summary: The proxy is refusing calls for lack of memory.}
      - {eval_time: 20m, alertname: MistralProxyFull, exp_alerts: []}

  - name: a slow batch beside quick users
    interval: 1m
    input_series:
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="low",le="40.96"}'
        values: 0x30
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="low",le="163.84"}'
        values: 0+100x30
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="low",le="+Inf"}'
        values: 0+100x30
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="normal",le="40.96"}'
        values: 0+100x30
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="normal",le="163.84"}'
        values: 0+100x30
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="normal",le="+Inf"}'
        values: 0+100x30
    alert_rule_test:
      - {eval_time: 20m, alertname: MistralQueueSlow, exp_alerts: []}

  - name: slow users
    interval: 1m
    input_series:
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="normal",le="40.96"}'
        values: 0x30
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="normal",le="163.84"}'
        values: 0+100x30
      - series: 'mistralrate_queue_wait_seconds_bucket{gen_ai_request_model="m",mistralrate_priority="normal",le="+Inf"}'
        values: 0+100x30
    alert_rule_test:
      - {eval_time: 5m, alertname: MistralQueueSlow, exp_alerts: []}
      - eval_time: 20m
        alertname: MistralQueueSlow
        exp_alerts: &MistralQueueSlow
          - exp_annotations: {summary: One call in 20 to m queues for over a minute.}
            exp_labels: {gen_ai_request_model: m}

  - name: an outage
    interval: 1m
    input_series:
      - series: 'mistralrate_quota_paused{gen_ai_request_model="m",mistralrate_cause="outage"}'
        values: _x5 1x9 stale
    alert_rule_test:
      - {eval_time: 8m, alertname: MistralModelDown, exp_alerts: []}
      - eval_time: 12m
        alertname: MistralModelDown
        exp_alerts: &MistralModelDown
          - exp_annotations: {summary: Calls to m have been paused for five minutes.}
            exp_labels: {gen_ai_request_model: m}
      - {eval_time: 20m, alertname: MistralModelDown, exp_alerts: []}

  - name: a pause for the quota
    interval: 1m
    input_series:
      - series: 'mistralrate_quota_paused{gen_ai_request_model="m",mistralrate_cause="quota"}'
        values: 1x30
    alert_rule_test:
      - {eval_time: 20m, alertname: MistralModelDown, exp_alerts: []}
