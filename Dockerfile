FROM python:3.11.14-slim-bookworm

WORKDIR /source
COPY . .
RUN pip install --no-cache-dir --constraint requirements.lock . \
    && useradd --uid 10001 --create-home --home-dir /var/lib/tidewatt tidewatt

ENV PYTHONUNBUFFERED=1 \
    TIDEWATT_STATE_DIR=/var/lib/tidewatt/state \
    TIDEWATT_CACHE_DIR=/var/lib/tidewatt/cache \
    NUMBA_CACHE_DIR=/var/lib/tidewatt/numba
USER 10001
WORKDIR /var/lib/tidewatt
ENTRYPOINT ["tidewatt"]
