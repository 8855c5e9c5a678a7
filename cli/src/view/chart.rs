//! From samples at any intervals to the columns of a chart.

use pmr_core::protocol::report::UsageSample;

pub(crate) const HOUR_MILLIS: u64 = 3_600_000;

/// In percent. On a smaller scale an idle worker would look busy.
pub(crate) const MIN_CPU_SCALE: f64 = 10.0;

/// The stretch of time that a chart shows, in milliseconds, and its number of columns.
#[derive(Clone, Copy)]
pub(crate) struct ChartWindow {
    pub(crate) end: u64,
    pub(crate) span: u64,
    pub(crate) width: usize,
}

impl ChartWindow {
    /// Each column has the highest value of its time, so that no spike is averaged away, or `None`
    /// if nothing ran. A sample stands for the time since the one before.
    pub(crate) fn columns<'a>(
        self,
        samples: impl IntoIterator<Item = &'a UsageSample>,
        value: fn(&UsageSample) -> f64,
    ) -> Vec<Option<f64>> {
        let step = (self.span / self.width.max(1) as u64).max(1);
        // Columns begin at fixed times, or their bars would flicker as the window moves.
        let first = self.end.div_ceil(step).saturating_sub(self.width as u64);
        let column = |time: u64| time.saturating_sub(first).min(self.width as u64) as usize;
        let (mut columns, mut previous) = (vec![None::<f64>; self.width], None);
        for sample in samples {
            let since = previous
                .replace(sample.time)
                .filter(|&then| {
                    then < sample.time
                        && sample.time - then < 2 * UsageSample::SPAN.as_millis() as u64
                })
                .unwrap_or(sample.time.saturating_sub(1));
            for bar in &mut columns[column(since / step)..column(sample.time.div_ceil(step))] {
                *bar = Some(value(sample).max(bar.unwrap_or(0.0)));
            }
        }
        columns
    }
}

pub(crate) fn peak(columns: &[Option<f64>]) -> f64 {
    columns.iter().flatten().copied().fold(0.0, f64::max)
}

/// A chart one line high, whose full height stands for `top`.
pub(super) fn bars(columns: &[Option<f64>], top: f64) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let bar = |value: f64| BARS[((value / top * 7.0).round() as usize).min(7)];
    columns.iter().map(|column| column.map_or('·', bar)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chart(width: usize, samples: &[(u64, f32)]) -> String {
        let sample = |&(second, cpu): &(u64, f32)| UsageSample {
            time: HOUR_MILLIS + second * 1000,
            cpu,
            memory: 0,
        };
        let samples: Vec<_> = samples.iter().map(sample).collect();
        let window = ChartWindow { end: HOUR_MILLIS + 300_000, span: 300_000, width };
        bars(&window.columns(&samples, |sample| sample.cpu.into()), 70.0)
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
    fn a_clock_that_was_set_back_does_no_harm() {
        assert_eq!(chart(2, &[(900, 70.0), (100, 0.0)]), "▁·");
        assert_eq!(chart(0, &[(100, 0.0)]), "");
    }
}
