"""Sends the same measurements to three tenants: as cumulative points, as gzipped deltas, and as JSON."""

import sys
import time
import urllib.request

from google.protobuf.json_format import MessageToJson
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
from opentelemetry.sdk.metrics import AlwaysOffExemplarFilter, Counter, Histogram, MeterProvider, UpDownCounter
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation, View
from opentelemetry.sdk.resources import Resource

URL = f"http://{sys.argv[1]}/v1/metrics"
SPAN = trace.NonRecordingSpan(trace.SpanContext(0xABC, 0xDEF, False, trace.TraceFlags(trace.TraceFlags.SAMPLED)))


def measure(reader, **options):
    identity = {"service.name": "checkout", "service.namespace": "shop", "service.instance.id": "a"}
    views = [View(instrument_name="db.wait", aggregation=ExponentialBucketHistogramAggregation())]
    provider = MeterProvider([reader], Resource(identity | {"k8s.pod.name": "p"}), views=views, **options)
    meter = provider.get_meter("shop")
    orders, carts = meter.create_counter("orders.placed"), meter.create_up_down_counter("carts")
    heap = meter.create_gauge("heap.used", unit="By")
    histograms = [meter.create_histogram(name, unit="s") for name in ("request.duration", "db.wait")]
    for _ in range(3):
        provider.force_flush()
        time.sleep(0.01)
        with trace.use_span(SPAN):
            orders.add(5, {"http.route": "/a"})
        carts.add(-1)
        heap.set(7)
        for histogram in histograms:
            for seconds in (0.5, 2, 8):
                histogram.record(seconds)
    return provider


deltas = dict.fromkeys((Counter, UpDownCounter, Histogram), AggregationTemporality.DELTA)
for tenant, options in {
    "cumulative": {},
    "delta": {"preferred_temporality": deltas, "compression": Compression.Gzip},
}.items():
    exporter = OTLPMetricExporter(URL, headers={"X-Scope-OrgID": tenant}, timeout=60, **options)
    measure(PeriodicExportingMetricReader(exporter, 1e9)).shutdown()

# Without exemplars, whose ids protobuf's own JSON writes in base64, and OTLP's in hexadecimal.
memory = InMemoryMetricReader()
kept = measure(memory, exemplar_filter=AlwaysOffExemplarFilter())
body = MessageToJson(encode_metrics(memory.get_metrics_data())).encode()
headers = {"Content-Type": "application/json", "X-Scope-OrgID": "json"}
assert urllib.request.urlopen(urllib.request.Request(URL, body, headers)).read() == b"{}"
print("sent")
