//! A line of the access log: how it is laid out, gathered into batches, and read back.
//!
//! ```text
//! {"time":"…",CALLER,"request_id":"TRACE",ACTION,"bytes":…,"duration_ms":…}
//! ```
//!
//! The caller and the action are lists of JSON fields that many lines repeat.

use std::time::Duration;

use drawbridge_certs::Timestamp;
use serde::{Deserialize, Serialize};

/// Each series has its own share of the disk, so a flood in one cannot displace another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Series {
    /// Requests with a credential that was good at the time.
    Admitted,
    /// Requests that name a credential which is revoked, suspended or expired.
    Refused,
    Anonymous,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    #[default]
    Allowed,
    /// The gateway refused the request.
    Denied,
    /// The gateway or the origin answered with a status from 500.
    Failed,
}

/// The numbers that differ from line to line.
#[derive(Clone, Copy)]
pub struct Measures {
    pub began: Timestamp,
    pub duration: Duration,
    pub bytes: u64,
}

/// Whole lines, and where their parts are.
#[derive(Default)]
pub struct Batch {
    text: Vec<u8>,
    marks: Vec<Mark>,
    named_bytes: usize,
    layout: Layout,
}

/// A line, or a caller or an action alone, as it is read back.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Call {
    pub time: Timestamp,
    pub agent: Option<String>,
    pub sponsor: Option<String>,
    pub serial: Option<String>,
    pub issuer: Option<String>,
    pub token: Option<String>,
    pub address: String,
    pub request_id: String,
    pub trace_id: Option<String>,
    pub method: String,
    pub path: String,
    pub route: Option<String>,
    pub mcp_method: Option<String>,
    pub tool: Option<String>,
    pub status: u16,
    pub outcome: Outcome,
    pub reason: Option<String>,
    pub bytes: u64,
    pub duration_ms: f64,
}

/// One call of a batch.
pub(super) struct Parts<'a> {
    pub(super) series: Series,
    pub(super) measures: Measures,
    pub(super) caller: &'a [u8],
    pub(super) trace: &'a [u8],
    pub(super) action: &'a [u8],
}

/// Writes lines. It remembers the last second that it formatted, and its text without the zone.
#[derive(Default)]
pub(super) struct Layout(Option<(u64, String)>);

struct Mark {
    series: Series,
    measures: Measures,
    /// Where the caller, the trace and the action start, and where the action ends.
    bounds: [usize; 4],
}

const BEFORE_TRACE: &[u8] = br#","request_id":""#;
const BEFORE_ACTION: &[u8] = br#"","#;

impl Series {
    pub(super) const ALL: [Self; 3] = [Self::Admitted, Self::Refused, Self::Anonymous];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Admitted => "admitted",
            Self::Refused => "refused",
            Self::Anonymous => "anonymous",
        }
    }
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Denied => "denied",
            Self::Failed => "failed",
        }
    }
}

impl Measures {
    pub(super) fn micros(self) -> u64 {
        u64::try_from(self.duration.as_micros()).unwrap_or(u64::MAX)
    }
}

impl Batch {
    /// Each closure appends its part of the line. The caller must start with the `agent` field.
    pub fn push(
        &mut self,
        series: Series,
        measures: Measures,
        caller: impl FnOnce(&mut Vec<u8>),
        trace: impl FnOnce(&mut Vec<u8>),
        action: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = self.text.len();
        let bounds = self.layout.write(&mut self.text, measures, caller, trace, action);
        self.text.push(b'\n');
        self.marks.push(Mark { series, measures, bounds });
        if series != Series::Anonymous {
            self.named_bytes += self.text.len() - start;
        }
    }

    /// Leaves an empty batch with room for a little more than this one held.
    pub fn take(&mut self) -> Self {
        let next = Self {
            text: Vec::with_capacity(self.text.len() + 1024),
            marks: Vec::with_capacity(self.marks.len() + 4),
            named_bytes: 0,
            layout: std::mem::take(&mut self.layout),
        };
        std::mem::replace(self, next)
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    pub fn lines(&self) -> u64 {
        self.marks.len() as u64
    }

    /// The size of the lines that name a credential.
    pub fn named_bytes(&self) -> u64 {
        self.named_bytes as u64
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = Parts<'_>> {
        self.marks.iter().map(|&Mark { series, measures, bounds: [caller, trace, action, end] }| {
            Parts {
                series,
                measures,
                caller: &self.text[caller..trace - BEFORE_TRACE.len()],
                trace: &self.text[trace..action - BEFORE_ACTION.len()],
                action: &self.text[action..end],
            }
        })
    }
}

impl Call {
    /// Reads a caller or an action.
    pub(super) fn of_fields(fields: &[u8]) -> Option<Self> {
        serde_json::from_slice(&[b"{", fields, b"}"].concat()).ok()
    }

    /// A route's name is its path, after its host if it has one. The path alone finds it too.
    pub(super) fn is_on_route(&self, wanted: &str) -> bool {
        let path = |name: &str| name.find('/').is_some_and(|start| &name[start..] == wanted);
        self.route.as_deref().is_some_and(|name| name == wanted || path(name))
    }

    /// A batch of MCP messages names each of its tools.
    pub(super) fn tools(&self) -> impl Iterator<Item = &str> {
        self.tool.iter().flat_map(|tools| tools.split(' '))
    }
}

impl Layout {
    /// Returns the bounds of a [`Mark`].
    pub(super) fn write(
        &mut self,
        line: &mut Vec<u8>,
        measures: Measures,
        caller: impl FnOnce(&mut Vec<u8>),
        trace: impl FnOnce(&mut Vec<u8>),
        action: impl FnOnce(&mut Vec<u8>),
    ) -> [usize; 4] {
        let second = measures.began.seconds();
        self.0.take_if(|(formatted, _)| *formatted != second);
        let (_, time) = self.0.get_or_insert_with(|| {
            (second, Timestamp::from_seconds(second).to_string().replace('Z', ""))
        });
        line.extend_from_slice(br#"{"time":""#);
        line.extend_from_slice(time.as_bytes());
        thousandths(line, measures.began.millis());
        line.extend_from_slice(br#"Z","#);
        let caller_start = line.len();
        caller(line);
        line.extend_from_slice(BEFORE_TRACE);
        let trace_start = line.len();
        trace(line);
        line.extend_from_slice(BEFORE_ACTION);
        let action_start = line.len();
        action(line);
        let bounds = [caller_start, trace_start, action_start, line.len()];
        let (mut digits, micros) = (itoa::Buffer::new(), measures.micros());
        line.extend_from_slice(br#","bytes":"#);
        line.extend_from_slice(digits.format(measures.bytes).as_bytes());
        line.extend_from_slice(br#","duration_ms":"#);
        line.extend_from_slice(digits.format(micros / 1000).as_bytes());
        thousandths(line, micros);
        line.push(b'}');
        bounds
    }
}

/// Appends a point and the last three digits.
fn thousandths(line: &mut Vec<u8>, value: u64) {
    let digit = |place: u64| b'0' + (value / place % 10) as u8;
    line.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
}
