# By default everything is built from source. To skip that, name ready images (this needs BuildKit):
#   BASE    a Debian root with the packages in TOOLS
#   BINARY  an image that holds the program at /gemel
ARG BASE=base
ARG BINARY=build

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# No cache mounts: before Docker 23, a plain `docker build` refuses them.
RUN cargo build --release --locked --bin gemel && mv target/release/gemel /gemel && rm -r target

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
