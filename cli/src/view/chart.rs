//! Converts usage samples, which can come at any intervals, into the columns of a chart.

use pmr_core::protocol::report::UsageSample;

pub(crate) use super::format::HOUR_MILLIS;

/// The lowest top of a CPU chart, in percent. On a smaller scale an idle worker would look busy.
pub(crate) const MIN_CPU_SCALE_PERCENT: f64 = 10.0;

/// If two samples are this far apart, the worker was not running between them.
const MIN_PAUSE_MILLIS: u64 = 2 * UsageSample::SPAN.as_millis() as u64;

/// The period that a chart shows, and the chart's width.
#[derive(Clone, Copy)]
pub(crate) struct ChartWindow {
    /// The end of the period, in milliseconds since the Unix epoch.
    pub(crate) end_millis: u64,
    /// The length of the period, in milliseconds.
    pub(crate) span_millis: u64,
    /// The number of columns.
    pub(crate) width: usize,
}

impl ChartWindow {
    /// Returns the value of each column, or `None` for a column in which nothing ran.
    ///
    /// A sample covers the time since the previous sample. A column takes the highest value of the
    /// samples that cover it, because an average would hide spikes.
    pub(crate) fn columns<'a>(
        self,
        samples: impl IntoIterator<Item = &'a UsageSample>,
        value_of: fn(&UsageSample) -> f64,
    ) -> Vec<Option<f64>> {
        // Time is divided into steps of one column each, counted from the epoch. Steps counted from
        // the end of the window would make the bars flicker as the window moves.
        let step_millis = (self.span_millis / self.width.max(1) as u64).max(1);
        let first_step = self.end_millis.div_ceil(step_millis).saturating_sub(self.width as u64);
        let column_of = |step: u64| step.saturating_sub(first_step).min(self.width as u64) as usize;

        let mut columns: Vec<Option<f64>> = vec![None; self.width];
        let mut previous_time = None;
        for sample in samples {
            let start = column_of(sample_start(sample, previous_time) / step_millis);
            let end = column_of(sample.time.div_ceil(step_millis));
            for column in &mut columns[start..end] {
                *column = Some(value_of(sample).max(column.unwrap_or(0.0)));
            }
            previous_time = Some(sample.time);
        }
        columns
    }
}

/// Returns the start of the time that `sample` covers.
///
/// The first sample covers only one millisecond. So does a sample that follows a pause, or a clock
/// that was set back.
fn sample_start(sample: &UsageSample, previous_time: Option<u64>) -> u64 {
    match previous_time {
        Some(previous) if previous < sample.time && sample.time - previous < MIN_PAUSE_MILLIS => {
            previous
        }
        _ => sample.time.saturating_sub(1),
    }
}

/// Returns the highest value of `columns`, or 0 if they are empty.
pub(crate) fn peak(columns: &[Option<f64>]) -> f64 {
    columns.iter().flatten().copied().fold(0.0, f64::max)
}

/// Draws a chart that is one line high. A full bar stands for the value `top`.
pub(super) fn sparkline(columns: &[Option<f64>], top: f64) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    const MAX_INDEX: usize = BARS.len() - 1;

    let bar = |value: f64| {
        let index = (value / top * MAX_INDEX as f64).round() as usize;
        BARS[index.min(MAX_INDEX)]
    };
    columns.iter().map(|column| column.map_or('·', bar)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Draws five minutes of samples, each given as a second and a CPU percentage.
    fn chart(width: usize, samples: &[(u64, f32)]) -> String {
        let sample = |&(second, cpu): &(u64, f32)| UsageSample {
            time: HOUR_MILLIS + second * 1000,
            cpu,
            memory: 0,
        };
        let samples: Vec<_> = samples.iter().map(sample).collect();
        let window = ChartWindow { end_millis: HOUR_MILLIS + 300_000, span_millis: 300_000, width };
        sparkline(&window.columns(&samples, |sample| sample.cpu.into()), 70.0)
    }

    #[test]
    fn a_sample_fills_its_time_and_a_pause_stays_empty() {
        let samples = [(30, 0.0), (60, 70.0), (90, 30.0), (270, 10.0), (300, 10.0)];
        assert_eq!(chart(20, &samples), "·▁██▄▄···········▂▂▂");
    }

    #[test]
    fn a_spike_survives_a_narrow_chart() {
        assert_eq!(chart(2, &[(200, 0.0), (201, 70.0), (202, 0.0)]), "·█");
    }

    #[test]
    fn samples_out_of_order_and_a_zero_width_are_handled() {
        assert_eq!(chart(2, &[(900, 70.0), (100, 0.0)]), "▁·");
        assert_eq!(chart(0, &[(100, 0.0)]), "");
    }
}
