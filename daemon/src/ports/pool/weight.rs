//! A seat's share of the new connections.

/// Steering gives each of its targets connections in proportion to the target's weight. A weight is
/// never zero: only a seat's state takes it out of service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Weight(u16);

impl Weight {
    /// The highest weight, which a seat has until it is given another.
    pub(crate) const FULL: Self = Self(1000);

    /// Returns that fraction of [`Self::FULL`], or the nearest weight that exists.
    pub(crate) fn from_fraction(fraction: f64) -> Self {
        let scaled = (fraction * f64::from(Self::FULL.0)).round() as u16;
        Self(scaled.clamp(1, Self::FULL.0))
    }

    pub(crate) fn get(self) -> u32 {
        self.0.into()
    }
}

impl Default for Weight {
    fn default() -> Self {
        Self::FULL
    }
}
