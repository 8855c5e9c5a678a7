//! Draws the CPU and memory charts of the selected row.

use pmr_core::protocol::report::UsageSample;
use ratatui::Frame;
use ratatui::layout::Constraint::Fill;
use ratatui::layout::{Layout, Rect};
use ratatui::style::Color;
use ratatui::widgets::Sparkline;

use super::panel::{BORDER_CELLS, panel, right_title};
use crate::tools::dashboard::state::{Dashboard, DashboardRow};
use crate::view;
use crate::view::chart::{self, ChartWindow};

/// A [`Sparkline`] takes integers. This one stands for a bar of the chart's full height.
const FULL_BAR: u64 = 1000;

/// Unicode's block characters divide a cell's height into eighths.
const BAR_LEVELS_PER_CELL: u64 = 8;

/// What one chart shows, and how.
struct ChartSpec {
    name: &'static str,
    colour: Color,
    value: fn(&UsageSample) -> f64,
    format: fn(f64) -> String,
    /// Returns the value at the top of the chart, given the highest value in the chart.
    top_for_peak: fn(f64) -> f64,
}

const CPU_CHART: ChartSpec = ChartSpec {
    name: "cpu",
    colour: Color::Cyan,
    value: |sample| sample.cpu.into(),
    format: format_percent,
    top_for_peak: |peak| peak.max(chart::MIN_CPU_SCALE_PERCENT),
};

const MEMORY_CHART: ChartSpec = ChartSpec {
    name: "memory",
    colour: Color::Magenta,
    value: |sample| sample.memory as f64,
    format: |bytes| view::format_bytes(bytes as u64),
    // Without this headroom, steady memory use would fill the whole chart.
    top_for_peak: |peak| peak * 1.25,
};

pub(super) fn draw(frame: &mut Frame, area: Rect, dashboard: &Dashboard) {
    let Some((_, row)) = dashboard.selected() else { return };
    let [cpu_area, memory_area] = Layout::horizontal([Fill(1); 2]).areas(area);
    draw_chart(frame, cpu_area, dashboard, row, &CPU_CHART);
    draw_chart(frame, memory_area, dashboard, row, &MEMORY_CHART);
}

pub(super) fn format_percent(cpu: f64) -> String {
    format!("{cpu:.0}%")
}

fn draw_chart(
    frame: &mut Frame,
    area: Rect,
    dashboard: &Dashboard,
    row: DashboardRow,
    spec: &ChartSpec,
) {
    let window = ChartWindow {
        end_millis: dashboard.trends.updated_at,
        span_millis: dashboard.chart_span_millis(),
        width: area.width.saturating_sub(BORDER_CELLS).into(),
    };
    let columns = dashboard.trends.summed_columns(row.app, row.slots(), window, spec.value);
    let peak = chart::peak(&columns);
    let top = (spec.top_for_peak)(peak);

    // Even a value of zero gets the lowest visible bar, so that it differs from a missing sample.
    let inner_height = u64::from(area.height.saturating_sub(BORDER_CELLS).max(1));
    let min_bar = FULL_BAR.div_ceil(BAR_LEVELS_PER_CELL * inner_height);
    let bar_height = |value: f64| ((value / top * FULL_BAR as f64) as u64).max(min_bar);
    let bars = columns.iter().map(|column| column.map(bar_height));

    let block = panel(&format!("{}, {}", spec.name, view::format_duration(window.span_millis)))
        .title(right_title(&format!("peak {}", (spec.format)(peak))));
    let sparkline = Sparkline::default().data(bars).max(FULL_BAR).style(spec.colour).block(block);
    frame.render_widget(sparkline, area);
}
