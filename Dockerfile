FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /out/mistralrate-proxy ./cmd/mistralrate-proxy \
 && mkdir /out/tmp /out/state

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/mistralrate-proxy /
COPY --from=build --chown=65532:65532 /out/tmp /tmp
COPY --from=build --chown=65532:65532 /out/state /state
USER 65532:65532
ENV MISTRALRATE_LISTEN=:8787
EXPOSE 8787
ENTRYPOINT ["/mistralrate-proxy"]
