//! Output for people and for scripts: aligned tables and lines of JSON, in which text from the network stays text.

use std::{
    fmt::Display,
    io::{self, Write},
};

use clap::builder::styling::Style;
use unicode_width::UnicodeWidthStr;

/// The command line strips styles unless they are going to a terminal that wants them.
pub const BOLD: Style = Style::new().bold();

/// Whether a terminal would act on a character, or reorder the line because of it.
fn is_active(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn plain(text: &str) -> String {
    text.replace(is_active, "?")
}

pub fn json(out: &mut dyn Write, value: &impl serde::Serialize) -> io::Result<()> {
    // JSON needs no escape for most of them, so they are still there.
    writeln!(out, "{}", plain(&serde_json::to_string(value)?))
}

pub fn cell(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A heading that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(
    out: &mut dyn Write,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    if_empty: &str,
) -> io::Result<()> {
    let mut cells = headings.map(|heading| heading.trim_start_matches('>').to_owned()).to_vec();
    cells.extend(rows.into_iter().flatten().map(|cell| plain(&cell)));
    if cells.len() == N { writeln!(out, "{if_empty}") } else { align(out, &headings, &cells) }
}

fn align(out: &mut dyn Write, headings: &[&str], cells: &[String]) -> io::Result<()> {
    let rows = || cells.chunks(headings.len());
    let widths: Vec<_> = (0..headings.len()).map(|i| rows().map(|row| row[i].width()).max()).collect();
    for (index, row) in rows().enumerate() {
        let mut line = String::new();
        for ((cell, width), heading) in row.iter().zip(widths.iter().flatten()).zip(headings) {
            // A terminal gives a letter one column, two or none, and `format!` would pad by the count of letters.
            let padding = " ".repeat(width - cell.width());
            line += &if heading.starts_with('>') { format!("{padding}{cell}  ") } else { format!("{cell}{padding}  ") };
        }
        let style = if index == 0 { BOLD } else { Style::new() };
        writeln!(out, "{style}{}{style:#}", line.trim_end())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_letters() {
        let mut out = Vec::new();
        let rows = [["küche", "7", "x"], ["\x1b[2J", "1200", ""]].map(|row| row.map(String::from));
        table(&mut out, ["NODE", ">N", "NOTE"], rows, "").unwrap();
        let wanted = format!("{BOLD}NODE      N  NOTE{BOLD:#}\nküche     7  x\n?[2J   1200\n");
        assert_eq!(String::from_utf8(out).unwrap(), wanted);
    }

    #[test]
    fn wide_and_combining_letters_take_the_columns_that_a_terminal_gives_them() {
        let mut out = Vec::new();
        let rows = [["屋根裏", "七"], ["cafe\u{301}", "1200"]].map(|row| row.map(String::from));
        table(&mut out, ["NODE", ">N"], rows, "").unwrap();
        let wanted = format!("{BOLD}NODE       N{BOLD:#}\n屋根裏    七\ncafe\u{301}    1200\n");
        assert_eq!(String::from_utf8(out).unwrap(), wanted);
    }
}
