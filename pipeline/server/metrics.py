"""What Prometheus reads. No label takes its value from a request."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest
from starlette.responses import Response

from .asking import Answer

_SECONDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 600)
_OUTCOMES = ("accepted", "rejected", "failed", "timeout", "cancelled")


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "gkr_hnd_serve_requests", "HTTP requests that have ended", ["route", "status"], registry=registry
        )
        self.open = Gauge("gkr_hnd_serve_open_requests", "Completions under way", registry=registry)
        self.jobs = Counter("gkr_hnd_serve_jobs", "Jobs that have ended", ["outcome"], registry=registry)
        self._tokens = Counter("gkr_hnd_serve_tokens", "Tokens of accepted jobs", ["kind"], registry=registry)
        self._seconds = Histogram(
            "gkr_hnd_serve_answer_seconds",
            "Time to a whole verified answer",
            buckets=_SECONDS,
            registry=registry,
        )
        for outcome in _OUTCOMES:  # from zero, or an alert on the increase would miss the first
            self.jobs.labels(outcome)

    def answered(self, answer: Answer, seconds: float) -> None:
        self.jobs.labels("accepted").inc()
        self._seconds.observe(seconds)
        self._tokens.labels("prompt").inc(len(answer.generated.prompt_tokens))
        self._tokens.labels("cached").inc(answer.reused)
        self._tokens.labels("completion").inc(len(answer.generated.tokens))

    def response(self) -> Response:
        return Response(generate_latest(self._registry), media_type="text/plain; version=0.0.4")
