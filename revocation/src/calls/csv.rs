//! Calls as CSV (RFC 4180), in which a spreadsheet takes no one's text for a formula or a number.

use drawbridge_certs::text::printable;

use super::line::Call;

pub const CSV_HEADING: &str = "time,agent,sponsor,serial,issuer,token,address,request_id,trace_id,\
    method,path,route,mcp_method,tool,status,outcome,reason,bytes,duration_ms\r\n";

/// One row under [`CSV_HEADING`], with its line break.
pub fn csv_row(call: &Call) -> String {
    let optional = |value: &Option<String>| text(value.as_deref().unwrap_or_default());
    let cells = [
        call.time.to_string(),
        optional(&call.agent),
        optional(&call.sponsor),
        optional(&call.serial),
        optional(&call.issuer),
        optional(&call.token),
        text(&call.address),
        text(&call.request_id),
        optional(&call.trace_id),
        text(&call.method),
        text(&call.path),
        optional(&call.route),
        optional(&call.mcp_method),
        optional(&call.tool),
        call.status.to_string(),
        call.outcome.name().to_owned(),
        optional(&call.reason),
        call.bytes.to_string(),
        call.duration_ms.to_string(),
    ];
    cells.join(",") + "\r\n"
}

/// An apostrophe marks a cell as text.
fn text(value: &str) -> String {
    // Where the list separator is a semicolon, a spreadsheet starts a cell after each of them,
    // whatever the quotes say.
    let mut marked = Vec::new();
    for part in printable(value).split(';') {
        let is_marked = is_formula(part) || (marked.is_empty() && is_number_or_date(value));
        marked.push(format!("{}{part}", if is_marked { "'" } else { "" }));
    }
    format!("\"{}\"", marked.join(";").replace('"', "\"\""))
}

fn is_formula(text: &str) -> bool {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
    text.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// Such as `007`, `1e5` or `3-4`, which a spreadsheet would rewrite.
fn is_number_or_date(text: &str) -> bool {
    text.trim_start().starts_with(|c: char| c.is_ascii_digit() || c == '.')
        && (text.trim().parse::<f64>().is_ok()
            || text.chars().all(|c| c.is_ascii_digit() || "-/:%, ".contains(c)))
}
