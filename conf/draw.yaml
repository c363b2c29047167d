sweep: ???  # the folder of a finished sweep
out: ???  # the figure, which ends in .pdf, .svg or .png
kind: null  # curves, frontier, cdf or queues; by default curves if x is given, or else frontier
x: null  # a key, or a measure, in which case a line joins each policy's settings
y: null  # one or more measures; by default utility, or success_rate for whole tasks
where: {}  # the points to keep, as where.delta=1 or where.policy=todg,sca
color: null  # the key that colours follow; swept keys without a role are given one
style: null  # the key that line styles follow
panels: null  # one or more keys with a panel for each value
log: null  # columns with a logarithmic axis
labels: {}  # your words for columns, policies and scenarios, as labels.todg=Proposed
title: null
width: null  # inches; by default a journal's column, or its page for over two panels
