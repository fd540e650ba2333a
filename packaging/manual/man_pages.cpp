#include <fmt/core.h>

#include <algorithm>

#include "nbd/tools/cli/help.h"
#include "packaging/manual/manual.h"

namespace varve {

std::string roff(std::string_view text) {
  std::string lines = "\\&";
  for (const char letter : text) {
    if (letter == '-') {
      lines += "\\-";
    } else if (letter == '\'') {
      lines += "\\(aq";
    } else if (letter == '\\') {
      lines += "\\e";
    } else {
      lines += letter == '\n' ? "\n\\&" : std::string(1, letter);
    }
  }
  return lines + '\n';
}

std::string man_heading(const std::string& name, int section, std::string_view summary,
                        std::string_view usage) {
  std::string title = name;
  std::ranges::transform(title, title.begin(),
                         [](char c) { return static_cast<char>(std::toupper(c)); });
  std::string version = version_line();
  version.pop_back();
  return fmt::format(
      ".TH {} {} \"\" \"{}\" \"Varve manual\"\n.nh\n.ad l\n.SH NAME\n{} \\- {}\n.SH SYNOPSIS\n{}",
      title, section, version, name, summary, roff(usage));
}

std::string man_entry(std::string_view term, std::string_view meaning) {
  return fmt::format(".TP\n.B\n{}{}", roff(term), roff(meaning));
}

namespace {

std::string examples(std::string_view lines) {
  return fmt::format(".SH EXAMPLES\n.nf\n{}.fi\n", roff(lines));
}

}  // namespace

std::string man_page_name(const CommandSpec& command) {
  std::string name = fmt::format("varve {}", command.name);
  std::ranges::replace(name, ' ', '-');
  return name;
}

std::string man_page(const CommandSpec& command) {
  std::string usage = fmt::format("varve {}", command.name);
  for (const std::string& part : usage_parts(command)) usage += ' ' + part;
  std::string page = man_heading(man_page_name(command), 1, command.summary, usage);
  page += fmt::format(".SH DESCRIPTION\n{}", roff(fmt::format("{}.", command.summary)));
  if (!command.details.empty()) page += roff(command.details);
  page += ".SH ARGUMENTS\n";
  for (const auto& [term, meaning] : parameter_meanings(command)) page += man_entry(term, meaning);
  return page + examples(example_lines(command, "")) + ".SH SEE ALSO\n.BR varve (1)\n";
}

std::string overview_man_page() {
  std::string page = man_heading("varve", 1, "a versioning block store, served over NBD",
                                 "varve COMMAND STORE [ARGUMENTS] [--json]");
  page += fmt::format(".SH DESCRIPTION\n{}.PP\n{}.SH COMMANDS\n", roff(kOverviewSummary),
                      roff(kOverviewNotes));
  for (const CommandSpec& command : all_commands()) {
    page += man_entry(man_page_name(command) + "(1)", command.summary);
  }
  page += ".SH FILES\n";
  page += man_entry("/etc/varve/NAME.conf", "STORE= and OPTIONS= for the service varve@NAME");
  page += man_entry("/var/lib/varve/NAME.varve", "Its store, by default");
  page += man_entry("/run/varve/NAME.sock", "Its socket");
  return page + examples(kOverviewExamples) + ".SH SEE ALSO\n" +
         roff("The manual in share/doc/varve, libvarve(3), nbd-client(8), nbdcopy(1), qemu-img(1)");
}

}  // namespace varve
