# Debian's etcd, which is the one that the tests run against.
FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends etcd-client etcd-server \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10002 -g 10002 -m 0700 /var/lib/etcd
USER 10002:10002
# etcd 3.4 starts on ARM only if told to.
ENV ETCD_UNSUPPORTED_ARCH=arm64
ENTRYPOINT ["etcd"]
