MODULES := . bench examples/sdks
NPM     := cmd/mistralrate-proxy/testdata/npm
LINT    := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
APIDIFF := golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5

.PHONY: test test-long test-jaeger jaeger lint api fuzz figures bench bench-search bench-quota bench-cost bench-redis npm python

# Tests that wait on real time are mostly asleep, hence -parallel.
# The race detector would otherwise sleep for a second as each process exits.
test: export GORACE = atexit_sleep_ms=0
test: npm
	go test -short -race -parallel 8 ./...
	cd examples/sdks && go test -short -race ./...
	cd bench && go test -short ./...

# The race detector would make the simulations and the memory tests many times slower.
test-long: npm
	for module in $(MODULES); do (cd $$module && go test -timeout 30m -parallel 8 ./...) || exit 1; done

# npm ci writes node_modules/.package-lock.json last, so it dates a whole install.
npm:
	@if command -v node >/dev/null && command -v npm >/dev/null; then \
		$(MAKE) -s $(NPM)/node_modules/.package-lock.json; \
	else \
		echo "SKIPPED: the tests of the TypeScript SDKs, because Node is not installed"; \
		test -z "$$CI"; \
	fi

$(NPM)/node_modules/.package-lock.json: $(NPM)/package-lock.json
	cd $(NPM) && npm ci --ignore-scripts --no-audit --no-fund

# The tests of Mistral's Python SDK run once this has installed it, and are skipped until then.
python:
	@if command -v micromamba >/dev/null; then \
		$(MAKE) -s bin/python/installed; \
	else \
		echo "SKIPPED: the tests of the Python SDK, because micromamba is not installed"; \
	fi

bin/python/installed:
	rm -rf $(@D)
	micromamba create -q -y -p $(CURDIR)/$(@D) --override-channels -c conda-forge mistralai=1.9.11
	touch $@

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

api: bin/apidiff
	.ci/api

bin/apidiff:
	GOBIN=$(CURDIR)/bin go install $(APIDIFF)

fuzz:
	go test -run '^$$' -fuzz FuzzHeaders -fuzztime 1m .
	go test -run '^$$' -fuzz FuzzRequest -fuzztime 1m ./internal/wire
	go test -run '^$$' -fuzz FuzzAnswer -fuzztime 1m ./internal/wire
	go test -run '^$$' -fuzz FuzzOutline -fuzztime 1m ./internal/wire

# The tables of docs/benchmarks.md, in Markdown, and its chart.
figures:
	@cd bench && output=$$(go test -timeout 30m -run '^TestFigures$$' -figures ../docs/chart.svg $(SEARCH)); \
	status=$$?; printf '%s\n' "$$output" | grep -Ev '^(PASS$$|ok )'; exit $$status

bench: bench-quota bench-cost bench-redis

# SEARCH takes the flags that choose seeds: '-from 5001 -situations 200', or '-api wild -replay 17'.
bench-search:
	@cd bench && go test -timeout 2h -run '^TestSearch$$' $(SEARCH)

bench-quota:
	cd bench && go test -timeout 2h -peers

bench-cost:
	cd bench && go test -run '^$$' -bench 'Call|Stream|Queue|Models|Tenants' -benchmem -count 5
	cd bench && go test -run '^$$' -bench Pause -benchtime 1x -count 5

bench-redis:
	cd bench && go test -run '^$$' -bench Redis -benchtime 1000x
