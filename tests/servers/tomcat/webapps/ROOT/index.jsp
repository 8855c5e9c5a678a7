<%= ProcessHandle.current().pid() %>
