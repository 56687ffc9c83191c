# Jaeger without Docker: in memory, on loopback only.
service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
  telemetry:
    metrics:
      level: none
    logs:
      level: error

extensions:
  jaeger_storage:
    backends:
      memory_store:
        memory:
          max_traces: 10000
  jaeger_query:
    storage:
      traces: memory_store
    http:
      endpoint: ${env:JAEGER_QUERY:-127.0.0.1:16686}
    grpc:
      endpoint: 127.0.0.1:0

receivers:
  otlp:
    protocols:
      http:
        endpoint: ${env:JAEGER_OTLP:-127.0.0.1:4318}

exporters:
  jaeger_storage_exporter:
    trace_storage: memory_store
