# docker build -t fexlit .                              CPU
# docker build -t fexlit --build-arg TORCH=cuda .       CUDA
# docker run --rm -v "$PWD/checkpoints:/work/checkpoints" --user "$(id -u)" fexlit fit --config heat
FROM python:3.11-slim

ARG TORCH=cpu
ENV PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1 HOME=/tmp

COPY constraints.txt /src/
# On Linux, the default PyTorch package is the CUDA build, with the CUDA libraries in it.
RUN case "$TORCH" in \
      cpu) pip install -c /src/constraints.txt torch --index-url https://download.pytorch.org/whl/cpu ;; \
      cuda) pip install -c /src/constraints.txt torch ;; \
      *) echo "TORCH must be cpu or cuda" >&2; exit 1 ;; \
    esac

COPY pyproject.toml README.md /src/
COPY fexlit /src/fexlit
COPY callbacks /src/callbacks
COPY configs /src/configs
RUN pip install -c /src/constraints.txt "/src[gp]" && rm -rf /src

# Compiled once here, so that a container on the same kind of processor need not.
ENV NUMBA_CACHE_DIR=/var/cache/fexlit
RUN python -c "from fexlit.tapes.warming import warm_up; warm_up()" && chmod -R a+rwX /var/cache/fexlit

RUN useradd --uid 1000 fexlit && mkdir -p /work/checkpoints && chown -R fexlit /work
USER fexlit
WORKDIR /work
VOLUME /work/checkpoints
ENTRYPOINT ["fexlit"]
CMD ["--help"]
