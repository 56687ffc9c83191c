# Prometheus rules for mistralrate's metrics. List this file under rule_files.
groups:
  - name: mistralrate
    rules:
      # A series first appears with its first count, which increase() does not see. So all of
      # a series that is under five minutes old counts as new. After a gap in scraping, old
      # counts look new too, for as long as the gap was.
      - record: mistralrate:calls:increase5m
        expr: |
          sum by (gen_ai_request_model, error_type) (
            (gen_ai_client_operation_duration_seconds_count unless gen_ai_client_operation_duration_seconds_count offset 5m)
            or increase(gen_ai_client_operation_duration_seconds_count[5m])
          )

      # This counts callers who hang up, since that is how a timeout looks to the proxy.
      # If your users often stop streams, add error_type!="canceled".
      - record: mistralrate:lost_calls:increase5m
        expr: sum by (gen_ai_request_model) (mistralrate:calls:increase5m{error_type!=""})

      # Over 1% of calls were lost, and either ten or more were or the losses go on.
      - alert: MistralCallsLost
        expr: |
          mistralrate:lost_calls:increase5m / sum by (gen_ai_request_model) (mistralrate:calls:increase5m) > 0.01
          and (mistralrate:lost_calls:increase5m >= 10 or mistralrate:lost_calls:increase5m offset 5m > 0)
        for: 1m
        annotations:
          summary: Calls to {{ $labels.gen_ai_request_model }} are failing or being refused.

      # These calls never reach the transport, so the rule above does not see them.
      - alert: MistralProxyFull
        expr: |
          sum(
            (mistralrate_proxy_errors_total{error_type="memory_full"} unless mistralrate_proxy_errors_total offset 5m)
            or increase(mistralrate_proxy_errors_total{error_type="memory_full"}[5m])
          ) > 0
        for: 1m
        annotations:
          summary: The proxy is refusing calls for lack of memory.

      # A batch job at low priority is meant to wait, so it is left out.
      - alert: MistralQueueSlow
        expr: |
          histogram_quantile(0.95, sum by (le, gen_ai_request_model) (
            rate(mistralrate_queue_wait_seconds_bucket{mistralrate_priority!="low"}[5m])
          )) > 60
        for: 10m
        annotations:
          summary: One call in 20 to {{ $labels.gen_ai_request_model }} queues for over a minute.

      - alert: MistralModelDown
        expr: |
          max by (gen_ai_request_model) (
            max_over_time(mistralrate_quota_paused{mistralrate_cause=~"outage|capacity"}[1m])
          ) > 0
        for: 5m
        annotations:
          summary: Calls to {{ $labels.gen_ai_request_model }} have been paused for five minutes.
