//! A report page in one file: no network, and all of the user's text escaped.

use super::Chart;
use super::packing::Packing;

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = concat!(include_str!("plot.js"), include_str!("page.js"));
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:";

/// Long tables and many charts belong in the CSV files.
const MOST_ROWS: usize = 200;
const MOST_CHARTS: usize = 60;

pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            '\u{fffe}' | '\u{ffff}' => escaped.push('\u{fffd}'),
            _ if c.is_control() && !"\n\t".contains(c) => escaped.push('\u{fffd}'),
            _ => escaped.push(c),
        }
    }
    escaped
}

pub struct Page {
    html: String,
    pub packing: Packing,
}

impl Page {
    pub fn new(title: &str, description: &str) -> Page {
        let title = escape(title);
        let html = format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width,initial-scale=1\"><link rel=\"icon\" href=\"data:,\">\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\"><title>{title}</title><style>{STYLE}</style></head><body>\n<h1>{title}</h1>\n"
        );
        let mut page = Page { html, packing: Packing::default() };
        page.paragraph("", description);
        page
    }

    pub fn paragraph(&mut self, class: &'static str, text: &str) {
        if !text.is_empty() {
            self.html += &format!("<p class=\"{class}\">{}</p>\n", escape(text));
        }
    }

    pub fn verdict(&mut self, is_good: bool, text: &str, warnings: &[String]) {
        self.paragraph(if is_good { "good" } else { "bad" }, text);
        warnings.iter().for_each(|warning| self.paragraph("note", &format!("Warning: {warning}")));
    }

    fn heading(&mut self, text: &str) {
        self.html += &format!("<h2>{}</h2>\n", escape(text));
    }

    /// Leaves out a table with no rows, and a column with no text.
    pub fn table(&mut self, heading: &str, header: &[impl AsRef<str>], rows: impl IntoIterator<Item = Vec<String>>) {
        let rows: Vec<Vec<String>> = rows.into_iter().take(MOST_ROWS + 1).collect();
        if rows.is_empty() {
            return;
        }
        self.heading(heading);
        self.html += "<div class=\"table\"><table><tr>";
        let has_text = |column: &usize| rows.iter().any(|row| row.get(*column).is_some_and(|cell| !cell.is_empty()));
        let columns: Vec<usize> = (0..header.len()).filter(has_text).collect();
        self.html.extend(columns.iter().map(|&column| format!("<th>{}</th>", escape(header[column].as_ref()))));
        for row in rows.iter().take(MOST_ROWS) {
            self.html += "</tr>\n<tr>";
            self.html.extend(
                columns.iter().filter_map(|&column| row.get(column)).map(|cell| format!("<td>{}</td>", escape(cell))),
            );
        }
        self.html += "</tr></table></div>\n";
        self.paragraph("legend", if rows.len() > MOST_ROWS { "Only the first rows are shown." } else { "" });
    }

    /// Leaves out a section with no charts. Charts that share a legend get it once.
    pub fn charts(&mut self, heading: &str, note: &str, charts: &[Chart]) {
        if charts.is_empty() {
            return;
        }
        self.heading(heading);
        self.paragraph("legend", note);
        let legends: Vec<String> = charts.iter().take(MOST_CHARTS).map(Chart::legend).collect();
        let is_shared = charts[0].map.is_none() && legends.iter().all(|legend| *legend == legends[0]);
        self.html += if is_shared { &legends[0] } else { "" };
        self.html += "<div class=\"charts\">\n";
        for (chart, legend) in charts.iter().zip(&legends) {
            let (title, legend) = (escape(&chart.title), if is_shared { "" } else { legend });
            let number = self.packing.chart(chart, legends.len());
            self.html += &format!(
                "<figure data-chart=\"{number}\"><figcaption>{title}</figcaption>{}{legend}</figure>\n",
                chart.svg()
            );
        }
        self.html += "</div>\n";
        self.paragraph("legend", if charts.len() > MOST_CHARTS { "Only the first signals are plotted." } else { "" });
    }

    /// A place for the script to put one of its controls. It stays empty without one.
    pub fn slot(&mut self, name: &'static str) {
        self.html += &format!("<div id=\"{name}\"></div>\n");
    }

    pub fn finish(self) -> String {
        let (html, data) = (self.html, self.packing.finish());
        format!(
            "{html}<script type=\"application/json\" id=\"data\">{data}</script>\n<script>\n{SCRIPT}</script></body></html>\n"
        )
    }
}
