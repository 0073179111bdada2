# By default everything is built from source. To skip that, name ready images (this needs BuildKit):
#   BASE    a Debian root with the packages in TOOLS
#   BINARY  an image that holds the program at /gemel
ARG BASE=base
ARG BINARY=build

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin gemel && cp target/release/gemel /gemel

FROM debian:bookworm-slim AS base
ARG TOOLS="e2fsprogs mount util-linux xfsprogs"
RUN apt-get update && apt-get install --yes --no-install-recommends $TOOLS && rm -rf /var/lib/apt/lists/*

FROM ${BINARY} AS binary

FROM ${BASE}
LABEL org.opencontainers.image.title="Gemel" org.opencontainers.image.licenses="Apache-2.0"
COPY --from=binary /gemel /usr/local/bin/gemel
ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/gemel"]
