# From the top of the repository:
#   docker build --file examples/deploy/Dockerfile --tag attrium:0.1.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -r /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /state --create-home attrium
COPY --from=build /source/target/dist/attrium /usr/local/bin/
# With the built-in plugins compiled here, a new container does not compile them as it starts.
ENV ATTRIUM_PRECOMPILED=/usr/local/lib/attrium
RUN attrium plugin precompile "$ATTRIUM_PRECOMPILED"
USER 10001
# The store, the tokens, and the compiled code of other plugins.
VOLUME /state
ENV XDG_CACHE_HOME=/state/cache
ENTRYPOINT ["attrium"]
CMD ["serve", "/project", "--state", "/state"]
