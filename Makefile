MODULES := . bench examples/sdks
NPM     := cmd/mistralrate-proxy/testdata/npm
LINT    := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: test test-jaeger jaeger lint fuzz bench bench-quota bench-cost bench-redis npm

# Tests that wait on real windows are mostly asleep, hence -parallel.
test: npm
	go test -race -parallel 8 ./...
	go test -run Memory .
	cd examples/sdks && go test -race ./...
	cd bench && go test ./...

npm:
	@if command -v node >/dev/null && command -v npm >/dev/null; then \
		test -d $(NPM)/node_modules || (cd $(NPM) && npm ci --ignore-scripts --no-audit --no-fund); \
	else \
		echo "SKIPPED: the test of the official TypeScript SDK, because Node is not installed"; \
		test -z "$$CI"; \
	fi

test-jaeger: bin/jaeger
	JAEGER=$(CURDIR)/bin/jaeger go test -count=1 -v ./examples/jaeger

jaeger: bin/jaeger
	@bin/jaeger --config examples/jaeger/jaeger.yaml & jaeger=$$!; trap 'kill $$jaeger' EXIT; trap exit INT TERM; \
	go run ./examples/jaeger && \
	echo "This build of Jaeger has the API and no UI. It runs for ten minutes, or until Ctrl-C." && sleep 600

bin/jaeger: tools/jaeger/go.mod
	@echo "Building Jaeger, which takes about ten minutes the first time."
	cd tools/jaeger && go build -o $(CURDIR)/$@ github.com/jaegertracing/jaeger/cmd/jaeger

lint: bin/golangci-lint
	for module in $(MODULES); do (cd $$module && go vet ./... && $(CURDIR)/bin/golangci-lint run ./...) || exit 1; done

bin/golangci-lint:
	GOBIN=$(CURDIR)/bin go install $(LINT)

fuzz:
	go test -run '^$$' -fuzz FuzzHeaders -fuzztime 1m .
	go test -run '^$$' -fuzz FuzzRequest -fuzztime 1m ./internal/wire
	go test -run '^$$' -fuzz FuzzStream -fuzztime 1m ./internal/wire

bench: bench-quota bench-cost bench-redis

bench-quota:
	cd bench && go test -timeout 1h -run Quota -peers -chart ../docs/chart.svg

bench-cost:
	cd bench && go test -run '^$$' -bench 'Call|Stream|Queue|Models' -benchmem -count 5

bench-redis:
	cd bench && go test -run '^$$' -bench Redis -benchtime 2000x
