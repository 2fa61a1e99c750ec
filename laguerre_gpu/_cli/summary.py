"""What `forward` and `inverse` print when they are done."""

from .._compiled import described
from .._files.places import named
from .._jobs.running import Report
from .console import say, say_fields


def summarise(report: Report, sources: list[str], target: str) -> None:
    """Print a job's report: to standard error if the traces themselves go to standard output."""
    piped = str(target) == "-"
    inputs = str(named(sources[0]))
    if len(sources) > 1:
        inputs += f" and {len(sources) - 1} more"
    say(f"{inputs} -> {named(target)}", error=piped)

    terms = f"{report.n_terms} in {report.dtype}"
    if report.alpha:
        terms += f", with α = {report.alpha:g}"
    kernel = described(report.kernel)
    if report.method != "fast":
        kernel = f"BLAS for this method; otherwise {kernel}"
    rate = (report.n_traces - report.n_resumed) / report.seconds
    fields = {
        "traces": f"{report.n_traces} of {report.n_samples} samples at {report.dt:g} s",
        "eta (η)": f"{report.eta:.6g} 1/s",
        "terms": terms,
        "method": report.method,
        "device": report.device,
        "kernel": kernel,
        "rate": f"{rate:,.0f} traces/s ({report.seconds:.2f} s)",
    }
    if report.n_resumed:
        fields["resumed"] = f"{report.n_resumed} traces were already done"
    if report.error is not None:
        among = "all" if report.n_checked == report.n_traces else "a sample of"
        fields["round-trip error"] = (
            f"{report.error:.1e} (relative, the worst of {among} {report.n_checked} traces)"
        )
    say_fields(fields, "  ", error=piped)
