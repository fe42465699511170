FROM python:3.11.14-slim-bookworm

COPY . /src
RUN python -m venv /opt/jarwatch \
    && /opt/jarwatch/bin/pip install --no-cache-dir -c /src/constraints.txt '/src[snmp,bacnet]' \
    && install -D -m 644 -t /opt/jarwatch/deploy /src/deploy/prepare.py /src/deploy/site.toml

# A new volume takes its owner from the folder that it is mounted on.
RUN groupadd --system --gid 999 jarwatch \
    && useradd --system --uid 999 --gid 999 --home-dir /var/lib/jarwatch jarwatch \
    && install -d -m 750 -o 999 -g 999 /var/lib/jarwatch

ENV PATH=/opt/jarwatch/bin:$PATH PYTHONUNBUFFERED=1
USER 999:999
WORKDIR /var/lib/jarwatch
ENTRYPOINT ["jarwatch"]
CMD ["--help"]
