# docker compose -f examples/jaeger/compose.yaml up -d && go run ./examples/jaeger
services:
  jaeger:
    image: jaegertracing/jaeger:2.12.0
    ports:
      - "127.0.0.1:4318:4318" # OTLP over HTTP
      - "127.0.0.1:16686:16686" # the UI and the query API
