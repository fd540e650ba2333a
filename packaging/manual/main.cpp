// Writes the bash completion to FOLDER/varve, and the man pages to FOLDER/man1 and FOLDER/man3.

#include <filesystem>
#include <fstream>
#include <iostream>

#include "packaging/manual/manual.h"

namespace {

void write_page(const std::filesystem::path& path, const std::string& text) {
  std::ofstream file;
  file.exceptions(std::ios::failbit | std::ios::badbit);
  file.open(path);
  file << text << std::flush;
}

}  // namespace

int main(int count, char** words) try {
  if (count != 3) throw std::invalid_argument("usage: varve-manual FOLDER C_HEADER");
  const std::filesystem::path folder = words[1];
  std::filesystem::create_directories(folder / "man1");
  write_page(folder / "man1/varve.1", varve::overview_man_page());
  for (const varve::CommandSpec& command : varve::all_commands()) {
    write_page(folder / "man1" / (varve::man_page_name(command) + ".1"), varve::man_page(command));
  }
  std::filesystem::create_directories(folder / "man3");
  std::ifstream header(words[2]);
  if (!header) throw std::invalid_argument("cannot read the header");
  for (const auto& [name, page] : varve::library_man_pages(header)) {
    write_page(folder / "man3" / (name + ".3"), page);
  }
  write_page(folder / "varve", varve::bash_completion());
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
