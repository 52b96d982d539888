//! Wall-clock instants and durations, as people write them.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use crate::text::quoted;

/// An instant in milliseconds since 1970, written as RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

/// A duration written like `8h`, `90s` or `1h 30m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(Duration);

#[derive(Debug, thiserror::Error)]
pub enum TimeError {
    #[error("{0} is not a time; write it like 2027-01-31T12:00:00Z")]
    Instant(String),
    #[error("{0} is not a duration; write it like 90s, 15m, 8h or 30d")]
    Duration(String),
    #[error("{0} is out of range; a duration is above zero and at most 100 years")]
    Range(String),
}

impl Timestamp {
    /// Later instants are clamped to this one, late in 9999, which RFC 3339 can still express.
    pub const NEVER: Self = Self(253_402_128_000_000);

    #[expect(clippy::disallowed_methods, reason = "the one place that reads the wall clock")]
    pub fn now() -> Self {
        Self(0) + SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }

    pub fn from_millis(millis: u64) -> Self {
        Self(millis).min(Self::NEVER)
    }

    pub fn from_seconds(seconds: u64) -> Self {
        Self::from_millis(seconds.saturating_mul(1000))
    }

    pub fn millis(self) -> u64 {
        self.0
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }

    /// The time from `earlier` to this instant, or zero if it is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn from_x509(time: x509_cert::time::Time) -> Self {
        Self(0) + time.to_unix_duration()
    }

    pub(crate) fn to_x509(self) -> time::OffsetDateTime {
        time::OffsetDateTime::UNIX_EPOCH + Duration::from_secs(self.seconds())
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(whole_millis(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(whole_millis(duration)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let instant = jiff::Timestamp::from_millisecond(self.0.cast_signed());
        let instant = instant.unwrap_or(jiff::Timestamp::MAX);
        let digits = if self.0.is_multiple_of(1000) { 0 } else { 3 };
        write!(f, "{instant:.digits$}")
    }
}

impl FromStr for Timestamp {
    type Err = TimeError;

    fn from_str(text: &str) -> Result<Self, TimeError> {
        let instant = text.trim().parse::<jiff::Timestamp>().ok();
        let millis = instant.and_then(|instant| u64::try_from(instant.as_millisecond()).ok());
        millis.map(Self::from_millis).ok_or_else(|| TimeError::Instant(quoted(text)))
    }
}

impl Span {
    /// Keeps every sum of an instant and a span far from overflow.
    const MAX: Duration = Duration::from_hours(100 * 366 * 24);

    pub const fn from_secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub const fn duration(self) -> Duration {
        self.0
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

impl FromStr for Span {
    type Err = TimeError;

    fn from_str(text: &str) -> Result<Self, TimeError> {
        match humantime::parse_duration(text.trim()) {
            Ok(duration) if duration.is_zero() || duration > Self::MAX => {
                Err(TimeError::Range(quoted(text)))
            }
            Ok(duration) => Ok(Self(duration)),
            Err(_) => Err(TimeError::Duration(quoted(text))),
        }
    }
}

crate::serde_as_text!(Timestamp, Span);

fn whole_millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instants_survive_their_text() {
        for text in ["2027-01-31T12:00:00Z", "2027-01-31T12:00:00.250Z", "9999-12-30T00:00:00Z"] {
            assert_eq!(text.parse::<Timestamp>().unwrap().to_string(), text);
        }
        assert_eq!(Timestamp::now() + Duration::MAX, Timestamp::NEVER);
        assert_eq!(Timestamp::NEVER.to_x509().year(), 9999);
    }

    #[test]
    fn a_span_needs_a_unit_and_a_sane_size() {
        assert_eq!("1h 30m".parse::<Span>().unwrap(), Span::from_secs(5400));
        for text in ["8", "-1h", "0s", "200y", ""] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
