// The man pages of the C library, made of the comments in its header.

#include <fmt/core.h>

#include <istream>

#include "packaging/manual/manual.h"

namespace varve {
namespace {

/// A comment that starts a line, and the lines that follow it without a gap.
struct HeaderEntry {
  std::vector<std::string> paragraphs{""};
  std::string code;
};

std::vector<HeaderEntry> entries_of(std::istream& header) {
  std::vector<HeaderEntry> entries;
  bool is_in_entry = false;
  for (std::string line; std::getline(header, line);) {
    if (line.starts_with("/* ")) entries.emplace_back();
    is_in_entry = line.starts_with("/* ") || (is_in_entry && !line.empty() && line[0] != '#');
    if (!is_in_entry || line == " */") continue;
    HeaderEntry& last = entries.back();
    if (line == " *") {
      last.paragraphs.emplace_back();
    } else if (line.starts_with("/* ") || line.starts_with(" * ")) {
      std::string& text = last.paragraphs.back();
      text +=
          (text.empty() ? "" : " ") + line.substr(3, line.size() - (line.ends_with(" */") ? 6 : 3));
    } else {
      last.code += (last.code.empty() ? "" : "\n") + line;
    }
  }
  return entries;
}

std::string prose_of(const HeaderEntry& entry) {
  std::string text;
  for (const std::string& paragraph : entry.paragraphs) text += ".PP\n" + roff(paragraph);
  return text;
}

std::string listing(const std::string& code) {
  return fmt::format(".PP\n.nf\n{}.fi\n", roff(code));
}

}  // namespace

std::map<std::string, std::string> library_man_pages(std::istream& header) {
  const std::string include = "#include <varve/varve.h>";
  const std::vector<HeaderEntry> entries = entries_of(header);
  std::map<std::string, std::string> pages;
  std::string types;
  std::string functions;
  for (const HeaderEntry& entry : std::span(entries).subspan(1)) {
    if (entry.code.starts_with("typedef") || entry.code.starts_with("enum")) {
      types += prose_of(entry) + listing(entry.code);
      continue;
    }
    const std::size_t end = entry.code.find('(');
    const std::size_t start = entry.code.rfind(' ', end) + 1;
    const std::string name = entry.code.substr(start, end - start);
    const std::string& summary = entry.paragraphs.front();
    functions += man_entry(name + "(3)", summary);
    pages[name] =
        fmt::format("{}{}.SH DESCRIPTION\n{}.SH SEE ALSO\n.BR libvarve (3)\n",
                    man_heading(name, 3, summary, include), listing(entry.code), prose_of(entry));
  }
  pages["libvarve"] = fmt::format(
      "{}.SH DESCRIPTION\n{}.SH TYPES\n{}.SH FUNCTIONS\n{}.SH SEE ALSO\n.BR varve (1)\n",
      man_heading("libvarve", 3, "epochs, snapshots and clones on Varve servers", include),
      prose_of(entries.front()), types, functions);
  return pages;
}

}  // namespace varve
