# From the repository's root:  docker build -f docker/Dockerfile -t dili-fem .
# The base may be any Debian or Ubuntu image for x86-64 whose python3 is 3.12 or newer.
ARG BASE=debian:13-slim
FROM ${BASE}

# DOLFINx compiles forms at run time, so the compiler and Python's headers stay in the image.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/dili \
    && useradd --non-unique --uid 1000 --no-create-home --home-dir /tmp dili \
    && install -d -o dili /data

COPY . /opt/source
RUN /opt/dili/bin/pip install --no-cache-dir "/opt/source[dolfinx]"

# With /tmp as the home, the caches can be written under any `--user`.
ENV PATH=/opt/dili/bin:$PATH HOME=/tmp LANG=C.UTF-8
USER 1000
WORKDIR /data
CMD ["dili", "run", "elliptic", "--cores", "auto"]
