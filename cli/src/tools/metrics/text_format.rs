//! Writes Prometheus's text exposition format, version 0.0.4.

/// The labels of one series. Each is stored as `name="value"`.
#[derive(Clone, Default)]
pub(super) struct MetricLabels(Vec<String>);

impl MetricLabels {
    /// Adds a label, unless its value is empty. Prometheus treats an empty label as a missing one.
    pub(super) fn with(mut self, name: &str, value: &str) -> Self {
        if !value.is_empty() {
            let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            self.0.push(format!("{name}=\"{escaped}\""));
        }
        self
    }
}

/// The text that a scrape returns.
#[derive(Default)]
pub(super) struct MetricsPage {
    text: String,
}

impl MetricsPage {
    /// Adds the metric family `pmr_NAME`, or nothing if it has no series.
    ///
    /// A family whose name ends in `_total` is a counter, and any other is a gauge.
    pub(super) fn add_family(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (MetricLabels, f64)>,
    ) {
        let mut series = series.into_iter().peekable();
        if series.peek().is_none() {
            return;
        }

        let metric_type = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP pmr_{name} {help}.\n");
        self.text += &format!("# TYPE pmr_{name} {metric_type}\n");
        for (MetricLabels(labels), value) in series {
            if labels.is_empty() {
                self.text += &format!("pmr_{name} {value}\n");
            } else {
                self.text += &format!("pmr_{name}{{{}}} {value}\n", labels.join(","));
            }
        }
    }

    pub(super) fn into_text(self) -> String {
        self.text
    }
}
